<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="/">
    <xsl:for-each select="/*">
      <values>
        <v><xsl:value-of select="//p:tolerance > 0"/></v>
        <v><xsl:value-of select="//p:tolerance &lt; 0.000001"/></v>
        <v><xsl:value-of select="round(//p:tolerance * 1000000000)"/></v>
        <v><xsl:value-of select="number('1.5E+2')"/></v>
        <v><xsl:value-of select="2e3"/></v>
      </values>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
