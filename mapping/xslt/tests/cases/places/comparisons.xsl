<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:for-each select="/*">
      <values>
        <v><xsl:value-of select="//rating = 4"/></v>
        <v><xsl:value-of select="//rating != 4"/></v>
        <v><xsl:value-of select="//rating > 10"/></v>
        <v><xsl:value-of select="10 &lt;= //rating"/></v>
        <v><xsl:value-of select="//rating &lt; //route/@km"/></v>
        <v><xsl:value-of select="//route/@km >= //visits"/></v>
        <v><xsl:value-of select="//place/@id = //route/@to"/></v>
        <v><xsl:value-of select="//@city != //@city"/></v>
        <v><xsl:value-of select="//place[1]/@city != //place[position() &lt; 3]/@city"/></v>
        <v><xsl:value-of select="//none = //none"/></v>
        <v><xsl:value-of select="//none != 1"/></v>
        <v><xsl:value-of select="//none = false()"/></v>
        <v><xsl:value-of select="//rating > false()"/></v>
        <v><xsl:value-of select="'4.0' = 4"/></v>
        <v><xsl:value-of select="'4.0' = //rating"/></v>
        <v><xsl:value-of select="true() = 'x'"/></v>
        <v><xsl:value-of select="'10' > '9'"/></v>
        <v><xsl:value-of select="3 > 2 > 1"/></v>
      </values>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
