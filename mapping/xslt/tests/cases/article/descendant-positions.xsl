<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:for-each select="/*">
      <values>
        <v><xsl:value-of select="count(//p[1])"/></v>
        <v><xsl:value-of select="count((//p)[1])"/></v>
        <v><xsl:value-of select="count(/descendant::p[1])"/></v>
        <v><xsl:value-of select="//p[2]"/></v>
        <v><xsl:value-of select="(//p)[last()]"/></v>
        <v><xsl:value-of select="count(//section//p)"/></v>
        <v><xsl:value-of select="count(//*//title/..)"/></v>
        <v><xsl:value-of select="count(//p[b][1])"/></v>
        <v><xsl:value-of select="count(.//@*)"/></v>
        <v><xsl:value-of select="//section[.//p[@see]][last()]/title"/></v>
        <v><xsl:value-of select="//*[position() = 2 and self::p]"/></v>
      </values>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
